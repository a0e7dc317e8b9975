"""Results as terminal tables and as self-contained HTML pages."""

from robustdc.report.html import write_report

__all__ = ["write_report"]

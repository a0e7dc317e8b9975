"""Whole-process time and memory of the verified back-off designs."""

from measuring import report

if __name__ == "__main__":
    for case in ("storage-tank", "cstr", "wastewater"):
        for method in ("pse", "pse-trust", "dynopt"):
            report("design", case, "--method", method)
    for case in ("cstr-uncertain", "wastewater-ramp", "wastewater-uncertain"):
        report("design", case, "--method", "pse")
    for scenario in range(1, 10):
        report("design", f"wastewater-sc{scenario}", "--method", "pse-stochastic")

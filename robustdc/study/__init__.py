"""Whole studies: design, analysis and verification, with their methods and results."""

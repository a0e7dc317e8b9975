"""Whole-process time and memory of the verified back-off designs."""

from measuring import report

if __name__ == "__main__":
    for case in ("storage-tank", "cstr", "wastewater"):
        for method in ("pse", "pse-trust", "dynopt"):
            report("design", case, "--method", method)
    report("design", "cstr-uncertain", "--method", "pse")
    report("design", "wastewater-sc3", "--method", "pse-stochastic")

"""How low and how high each signal can go at one design, and the attack that looks for the true extremes."""

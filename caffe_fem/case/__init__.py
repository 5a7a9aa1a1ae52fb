"""Case files: their keys, formulas and rules, and the problems that they describe."""

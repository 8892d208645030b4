"""Targets as the table prints them: "≥ 4", "≤ 1.05" or "0.7 to 1.3"."""


def meets(value, target):
    first, *_, last = target.replace(",", "").split()
    if first == "≥":
        return value >= float(last)
    return value <= float(last) and (first == "≤" or value >= float(first))

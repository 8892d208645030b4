"""Whatever is done to a table, the parser gives an error that names it, or a style that runs."""

import random

import pytest
from plain_lammps import crystal, open_lammps

ROW = " ".join(f"{1 / (k + 1):.4f}" for k in range(8)) + "\n"
GRID, ELEMENT = "8 0.5 8 0.6 4.0\n", "29 63.5 3.6 fcc\n"
TABLES = {
    "eam": ("c\n" + ELEMENT + GRID + 3 * ROW, ""),
    "eam/alloy": ("c\nc\nc\n2 A B\n" + GRID + 2 * (ELEMENT + 2 * ROW) + 3 * ROW, "B A"),
    "eam/fs": ("c\nc\nc\n2 A B\n" + GRID + 2 * (ELEMENT + 3 * ROW) + 3 * ROW, "B A"),
}
WORDS = [
    "",
    "0",
    "-1",
    "2",
    "1e308",
    "1e-308",
    "nan",
    "inf",
    "2147483648",
    "99999999",
    "x",
    "#",
    "\n",
    "\0",
    "1D0",
    "é",
]


@pytest.mark.parametrize("style", TABLES)
def test_mutated_tables(tmp_path, style):
    table, elements = TABLES[style]
    chance, outcomes = random.Random(1), set()
    for _ in range(400):
        words = table.replace("\n", " \n ").split(" ")
        for _ in range(chance.randint(1, 3)):
            words[min(chance.randrange(len(words)), chance.randrange(len(words)))] = chance.choice(
                WORDS
            )
        text = " ".join(words)
        (tmp_path / "table").write_text(text[: chance.randrange(len(text) * 6)])
        lmp = open_lammps(crystal(1, types=2) + f"pair_style {style}/fast")
        try:
            lmp.command(f"pair_coeff * * {tmp_path}/table {elements}")
        except Exception as error:
            assert "table" in str(error).split("Last input")[0] or "mass" in str(error)
            outcomes.add("refused")
        else:
            # A huge cutoff is valid, and would only fill the memory with ghosts.
            if not any(huge in text for huge in ("1e308", "99999999", "2147483648")):
                lmp.command("run 0")
                outcomes.add("ran")
        lmp.close()
    assert outcomes == {"refused", "ran"}

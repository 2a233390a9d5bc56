"""Damaged copies of a text."""

import re

import numpy as np

_PIECES = [*"[](){};,:'\"=~%#./*^-+\n \t\0é²٣", "...", "end", "if", "END", "1e999", "NaN", "0", "-1", "9" * 30, "[]"]


def mutations(text, seed, count):
    rng, words = np.random.default_rng(seed), re.findall(r"[\w.]+|\W", text)
    for _ in range(count):
        changed = list(words)
        for place in rng.integers(len(words), size=rng.integers(1, 4)):
            pool = (_PIECES, words, [""])[rng.integers(3)]
            changed[place] = pool[rng.integers(len(pool))] + changed[place] * int(rng.integers(2))
        yield "".join(changed[: rng.integers(len(words)) if rng.random() < 0.1 else None])

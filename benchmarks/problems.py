"""Generated data for the benchmarks."""

import numpy as np
from scipy import sparse

TOPICS = 8


def sparse_views(columns: int = 20_000, rows: int = 80_000, entries: int = 30) -> tuple[sparse.csr_array, ...]:
    """Word counts in two languages. A row's topic supplies 10% to 31% of its words, from 1/80 of the vocabulary."""
    rng = np.random.default_rng(0)
    topics, jargon = rng.integers(0, TOPICS, (rows, 1)), columns // 80

    def view() -> sparse.csr_array:
        words = rng.integers(0, columns, (rows, entries))
        on_topic = rng.random((rows, entries)) < 0.1 + 0.03 * topics
        words = np.where(on_topic, topics * jargon + words % jargon, words).ravel().astype(np.int32)
        starts = np.arange(rows + 1, dtype=np.int32) * entries
        counts = sparse.csr_array((np.ones(len(words)), words, starts), shape=(rows, columns))
        counts.sum_duplicates()
        return counts

    return view(), view()

"""What the tests share: agents as real processes, and answers computed without the package."""

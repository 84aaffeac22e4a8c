"""One package for each analysis, and `analyze`, which runs those that fit a recording."""

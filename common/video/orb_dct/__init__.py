"""Su's video system (thesis, chapters 4 and 5): an H.263-style coder whose descriptions stand in for each other."""

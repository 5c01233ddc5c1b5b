"""The constants of the estimators for several servers, with what each trades."""

# Crude simulation.
MEMORY_CHANCE = 0.1  # a state is forgotten when, but for this chance, all the jobs then in service have ended
WINDOW_MEMORIES = 16  # a longer window wastes less on the second copy, and makes the first round dearer
WINDOW_RANGE = (2048, 2**16)  # customers
CRUDE_PILOT = 512
CRUDE_REACH = 1000  # jobs over this many times the level may never be met, so their work is in the allowance

# The solver.
MOST_PHASES = 700  # its cost grows as their cube
MOST_STATES = 60_000  # of all the levels at which a server is idle

"""A passage under a schedule.

`march` carries it through the rows, one `Leg` after another, and `cycle` sums up all the later periods of a long one.
The passages of each `Cohort` start at one moment, or over a stretch of one row. `law` turns them into curves.
"""

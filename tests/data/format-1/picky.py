def picky(problem, start, below):
    if start[0][0, 0].real >= below:
        raise ValueError("not this start")
    yield start

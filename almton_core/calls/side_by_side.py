from contextlib import nullcontext


def calls_on(workers, scope):
    return nullcontext()

"""A cached attribute without a lock."""


cdef class once:
    """Like functools.cached_property, whose lock in Python 3.11 is shared by all instances.

    That lock would let only one thread at a time evaluate a Hessian.
    """

    cdef object compute, name
    cdef dict __dict__

    def __init__(self, compute):
        self.compute = compute
        self.name = compute.__name__
        self.__doc__ = compute.__doc__

    def __get__(self, instance, owner):
        if instance is None:
            return self
        value = self.compute(instance)
        setattr(instance, self.name, value)
        return value

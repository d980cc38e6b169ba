"""What the three plugin interfaces share."""


class Plugin:
    """An oracle, a backend or a strategy."""

    name: str = ""
    """The name by which users choose the plugin, and by which results cite it."""

    def __init_subclass__(cls) -> None:
        # A subclass that kept its parent's name would pass for it in results.
        if "name" not in vars(cls):
            cls.name = cls.__name__

    @classmethod
    def unavailable_reason(cls) -> str | None:
        """Why the plugin cannot run here (a missing package or licence) and the mend, or None."""
        return None

"""The random problems of section 3 of Lu (2008), drawn with NumPy."""

from .data.instances import Instance, random_instance, recovery_instance

__all__ = ["Instance", "random_instance", "recovery_instance"]

"""Shape checks for the public kernels."""

from jax import Array


def check_shape(name: str, array: Array, shape: tuple[object, ...]) -> None:
    """Raise an ``AssertionError`` for another shape. ``None`` is any length, ``...`` any axes."""
    import chex  # It would add a third to the time of importing the library.

    chex.assert_shape(array, shape, custom_message=f"in {name}")

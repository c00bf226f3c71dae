"""Splitting a range of indices evenly."""


def shard(count: int, parts: int, index: int) -> range:
    """Part `index` of `range(count)` cut into `parts` contiguous pieces.

    Lengths differ by at most one and the longer pieces come first. With more parts than items,
    the last pieces are empty.
    """
    if count < 0 or not 0 <= index < parts:
        raise ValueError(f"there is no part {index} of {count} items cut into {parts} parts")
    length, longer = divmod(count, parts)
    start = index * length + min(index, longer)
    return range(start, start + length + (index < longer))

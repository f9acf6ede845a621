"""Power prices as one line each: zone, start, minutes, price, currency and publication, in UTC."""

from streams.traces import ReadOptions, Trace


def read(path, content, **options):
    """Give a file's prices, and all that the user is told of it."""
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with Trace([path], options=ReadOptions(**options)) as trace:
        prices = [
            f"{price.zone} {price.start:%Y-%m-%dT%H:%M} "
            f"{(price.end - price.start).total_seconds() / 60:g} {price.price_per_mwh:g} "
            f"{price.currency} {price.time:%dT%H:%M}"
            for price in (stamped.event for stamped in trace.events())
        ]
        counts = (count for file in trace.summary.skipped.values() for count in file.items())
        return prices, "\n".join([*trace.warnings, *(f"{cause}: {n}" for cause, n in counts)])


def described(path, content, **options):
    return read(path, content, **options)[0]

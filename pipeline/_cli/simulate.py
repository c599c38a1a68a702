"""Publish a generated stream of two experiments, one of which helps a hidden subgroup."""

import argparse
import math
import sys
import time
from pathlib import Path

from subtle._errors import InputError

EXAMPLES = """\
subtle simulate events.jsonl --write-config shop.toml
subtle simulate kafka://localhost:9092/shop --create --rate 1000 --write-config shop.toml
subtle simulate pubsub://my-project/shop --raw --rate 500 --write-config raw.toml
"""

_MAX_ROWS = 10**12


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "destination",
        nargs="?",
        default="-",
        metavar="DESTINATION",
        help="a .jsonl path, kafka://host:port/topic, pubsub://project/topic, or - for standard "
        "output (the default)",
    )
    parser.add_argument(
        "--rows", type=int, default=40_000, metavar="N", help="users to generate (default 40000)"
    )
    parser.add_argument(
        "--rate", type=float, metavar="R", help="users a second (default: as fast as possible)"
    )
    parser.add_argument(
        "--seed", type=int, default=0, metavar="S", help="another seed gives other users"
    )
    parser.add_argument(
        "--raw", action="store_true", help="send exposures and purchases, not finished rows"
    )
    parser.add_argument(
        "--write-config", metavar="FILE", help="first write the configuration for this stream"
    )
    parser.add_argument(
        "--create",
        action="store_true",
        help="make the topic if it is missing, and on Pub/Sub a subscription of the same name",
    )


def run(arguments: argparse.Namespace) -> int:
    if not 0 <= arguments.rows <= _MAX_ROWS:
        raise InputError(f"--rows must be from 0 to {_MAX_ROWS:,}, not {arguments.rows}.")
    if arguments.rate is not None and not 0.01 <= arguments.rate < math.inf:
        raise InputError(f"--rate must be at least 0.01 users a second, not {arguments.rate}.")
    if arguments.seed < 0:
        raise InputError(f"--seed must be 0 or more, not {arguments.seed}.")

    from dataclasses import replace

    from tqdm import tqdm

    from pipeline._cli.publish import open_publisher, paced
    from pipeline._synthetic import SUBGROUP, Stream

    stream = Stream(rows=arguments.rows, seed=arguments.seed, raw=arguments.raw)
    if arguments.write_config:
        _write_configuration(Path(arguments.write_config), stream.configuration())
    sent = 0
    try:
        with (
            open_publisher(arguments.destination, create=arguments.create) as publish,
            tqdm(
                total=None if stream.raw else stream.rows, unit=" events", disable=None, leave=False
            ) as progress,
        ):
            if arguments.rate:
                stream = replace(stream, start=time.time(), rate=arguments.rate)
            blocks = paced(stream) if arguments.rate else (block for _, block in stream.messages())
            for block in blocks:
                publish(block)
                sent += len(block)
                progress.update(len(block))
    except KeyboardInterrupt:
        pass  # the ordinary way to end a long stream
    except BrokenPipeError:
        return 0  # as after `| head`
    print(
        f"Sent {sent:,} events. In checkout, B helps where {SUBGROUP}; in banner it does nothing.",
        file=sys.stderr,
    )
    return 0


def _write_configuration(path: Path, text: str) -> None:
    try:
        if path.exists() and path.read_bytes() != text.encode():
            raise InputError(f"{path} exists and holds something else. Remove it or name another.")
        path.write_bytes(text.encode())
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None

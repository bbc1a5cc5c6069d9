"""The Python programs' side of the conversation that `hits.sh` describes."""

import os
import sys
from collections.abc import Callable

READ_PORT = int(os.environ["READ_PORT"])
WRITE_PORT = int(os.environ["WRITE_PORT"])


def serve(version: str, write: Callable[[int], object], **ways: Callable[[], object]) -> None:
    print(f"{version}:", *ways)
    for line in sys.stdin:
        verb, argument = line.split()
        if verb == "read":
            print(ways[argument]())
        else:
            write(int(argument))
            print("written")

"""The Python programs' side of the conversation that `run` describes."""

import os
import sys

READ_PORT = int(os.environ["READ_PORT"])
WRITE_PORT = int(os.environ["WRITE_PORT"])


def serve(version, write, **ways):
    print(f"{version}:", *ways)
    for line in sys.stdin:
        verb, argument = line.split()
        if verb == "read":
            print(ways[argument]())
        else:
            write(int(argument))
            print("written")

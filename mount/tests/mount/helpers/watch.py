"""Reads files over and over until standard input ends, then prints what it met as JSON.

Each file must be one byte value repeated, at the length that the value stands for.
"""

import json
import select
import sys


def is_whole(data):
    return len(data) > 0 and data == data[:1] * (1000 + data[0] * 400)


reads, torn, errors, values = 0, 0, [], set()
print("ready", flush=True)
while not select.select([sys.stdin], [], [], 0)[0]:
    for path in sys.argv[1:]:
        try:
            with open(path, "rb", buffering=0) as file:
                data = file.read(500) + file.read()
        except OSError as error:
            errors.append(str(error))
            continue
        reads += 1
        torn += not is_whole(data)
        values.update(data[:1])
print(json.dumps({"reads": reads, "torn": torn, "errors": errors[:5], "values": len(values)}))

"""Turns sample messages into fuzzer inputs: each as from the controller, and as from the switch."""
import sys
from pathlib import Path

samples, corpus = map(Path, sys.argv[1:])
for number, path in enumerate(sorted(path for path in samples.rglob("*") if path.is_file())):
    message = path.read_bytes()
    if len(message) >= 8:
        for side in (0, 0x80):
            (corpus / f"sample-{number}-{side}").write_bytes(bytes([message[0] | side]) + message[1:])

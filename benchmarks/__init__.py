"""Speed and memory, beside a peer in the same run. See docs/reference/speed.md."""

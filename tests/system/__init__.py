"""System tests with fault injection, each checked against a separately computed answer."""

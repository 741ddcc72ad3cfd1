"""The scheduling rules that a parent applies while a round runs. They do no I/O.

A gateway applies them to its workers, and the server to its gateways.

    module           decides
    list_scheduler   which of its holders gets a shard. Every other scheduler and planner uses it.
    estimates        how long each worker should take
    backups          which late work is also given to backup workers, and when that stops paying
    stealing         which queued shards move to a worker that is idle
    probes           when an idle child gets work only to time it
    tuning           the constants of all these, each with its reason

These modules only decide. `roles/round.py` applies their decisions, and `sums/part.py` ensures
that each shard counts exactly once whatever they decide. The assignments with which a round
starts come from the plan, or from `hgc_fl/server/scheduler.py`.
"""

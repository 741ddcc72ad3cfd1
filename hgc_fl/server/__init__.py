"""The server's side of a round, free of Flower: it gets one exact sum from the fleet.

    Coordinator      drives each sum, and is the only caller of the objects below
      Membership     which devices can be counted on
      Measurements   how long devices and shards have taken
      Replanner      who holds each shard: makes plans on a thread of its own, and rolls them out
      Scheduler      who computes each partition in one round of a Flower app
      Watchdog       how long each wait may last
      Calls          the work that is out beyond its round, or without one
      Parent         the messages to and from the gateways, with backup tasks and work stealing

Each owns its state, and none changes another's. The replanner and the scheduler read the
measurements, and are given the membership as a `FleetView`, which cannot change.

Under a quorum, `quorum/` drives the coordinator's calls, and a round's sum may hold estimates.
"""

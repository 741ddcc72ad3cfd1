"""Turns Flower's messages into work for the fleet, and the results into Flower's replies.

An *exchange* sends at most one message to each partition, and waits for all the replies. Their
arrays come back either as one *sum*, which the workers and gateways add up on the way, or as
*single replies*, in which each partition's arrays travel whole.
"""

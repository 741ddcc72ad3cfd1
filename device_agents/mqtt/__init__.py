"""Carries messages over an MQTT broker, with priorities, flow control and streaming."""

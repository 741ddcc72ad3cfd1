"""Starts an MQTT broker and writes its configuration. Nothing here is public."""

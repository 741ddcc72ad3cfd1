"""The server's side of a round, free of Flower and MQTT: who is there, which plan, which sum."""

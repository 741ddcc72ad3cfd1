"""From a fleet file to a kit for each device, and back from the server's kit to its fleet."""

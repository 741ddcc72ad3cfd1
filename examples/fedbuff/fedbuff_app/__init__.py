"""FedBuff, written for any Flower grid."""

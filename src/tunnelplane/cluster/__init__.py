"""What gateways share: brokers, registries, and calls from one gateway to another."""

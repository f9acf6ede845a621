"""What the tests of reading files through `brokerd convert` share."""

CONFIG = """
[instance_types.small]
resources = { cpu = 2, memory_gib = 4 }
list_price_per_hour = 0.1
on_demand_per_hour = 0.1
[instance_types.roomy]
resources = { cpu = 8, memory_gib = 64 }
list_price_per_hour = 0.5
on_demand_per_hour = 0.5
[instance_types.graphic]
resources = { cpu = 8, memory_gib = 32, gpu = 1 }
list_price_per_hour = 2
on_demand_per_hour = 2
"""
MACHINES = f'fleet = "machines"\n{CONFIG}'


def picked(events, *fields):
    return [tuple(event.get(field) for field in fields) for event in events]

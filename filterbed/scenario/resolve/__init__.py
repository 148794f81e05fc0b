"""From the keys of a scenario to the plan. `plan` calls the other modules, each of which has one part."""

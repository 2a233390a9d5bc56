"""Checks a user's arguments and turns them into the arrays that the core computes with. The `studies` call it.

| Argument | Module |
|---|---|
| the network | `model` |
| all that the screenings share, read in one call | `study` |
| any label of an element or bus | `labels` |
| `contingencies`, `outages` | `contingencies`, with `members`, `member_codes`, `member_cases` and `splits` |
| `closures` | `closures` |
| `monitored` | `monitored` |
| `ratings`, `emergency` | `ratings`, with `branch_values` and `file_ratings` |
| `base`, `balance`, `snapshots`, `profiles` | `operation`, with `snapshots`, `balance` and `stored_flows` |
| `slack`, `source`, `sink`, `transfers` | `transfers` |
| those of AC studies | `ac_states` and `voltage_limits` |
| those of `remedies` | `candidates` |
"""

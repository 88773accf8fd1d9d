"""`run` takes a record through a group: lone clicks by `slow`, others by `agenda`.

Both move the state with `travel`: by the matrices of `maps` and `window`, or else by integrating the `flow`.
All share the structures of `memory`.
"""

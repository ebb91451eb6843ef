"""Random systems with untidy columns, and what must hold of every public result.

A seed draws a system and its data in tidy units (`shapes`, `sampling`). It is fitted twice: as
drawn, and written another way (`styles`, `writing`, `fits`). Both fits are asked the same things
(`questions`). Their answers must agree with each other, and with a simulation from the structural
equations (`structure`, `brute_force`), which imports nothing of skcmp. `checks` compares them.
"""

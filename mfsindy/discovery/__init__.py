"""The steps by which `mfsindy.inference` finds a differential equation.

They are: make starting values (`initialise`), choose the terms (`select`), decide what less accurate data
sets can add (`fidelity`), and check the result (`diagnose`).
"""

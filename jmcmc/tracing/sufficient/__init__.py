"""Sums over the rows of the data, replaced by sufficient statistics.

A Gaussian likelihood with a linear mean reads its rows only through sums of products u_i v_i, where
u and v are combinations of data columns whose coefficients are the same within a group of rows. A
rotation of a group's rows keeps all such sums. So the triangular factor R of the group's columns
can stand in for them: k rows for k columns, however many there were. Unlike sums of squares, R
loses no more digits than the rows would when the residuals are small beside the data.

``plan`` finds such sums in a jaxpr, ``statistics`` works out R, ``replay`` evaluates the jaxpr from
it, and ``summarise`` joins the three.
"""

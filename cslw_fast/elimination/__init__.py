"""Variable elimination, exact or by weighted mini-buckets: the one engine behind bounds and exact answers.

    Problem → Factors → Ordering → Layout → the passes

`factors` tabulates the trees, `ordering` searches for a good order, and `layout` sorts the tables into
buckets within a limit on their size. `solver.Elimination` ties those together.

The passes come in two kinds. `messages` works in logs, for bounds, maxima and `many_cases`. `products` works
in scaled numbers, which is several times quicker, and `sums` tries that first for any exact sum.

`exact` gives a problem's answers, `pruning` splits a wide question by its targets, and `prepared` serves any
states of the same observed variables. `shrinking` eliminates just a little, to make a long run cheaper.
"""

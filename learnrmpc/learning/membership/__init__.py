"""The set-membership bound.

The guarantee rests on these:

    label_set    the labels, and the bound on each one's error
    certificate  the bound that any weights give, and the conflict that they prove
    band         the sides of the breaks together

The others only propose weights:

    side         a basis for the labels of one side of the breaks, and the best of the following
    ridge        weights from ridge regression, and the mean
    program      the quadratic program whose multipliers are better weights
    search       the best weights for each point
    conflict     weights that show that no function fits
"""

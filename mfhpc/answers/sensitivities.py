def sensitivities(inputs, totals):
    return {}

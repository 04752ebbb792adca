# Stands in for your solver: reads "name = value" lines and writes the stress in a rod.
{ value[$1] = $3 }
END {
    area = 3.141592653589793 * value["diameter"] ^ 2 / 4
    printf "area,stress\n%.17g,%.17g\n", area, value["force"] / area > "results.csv"
}

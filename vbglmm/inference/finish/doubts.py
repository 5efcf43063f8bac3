from collections import Counter


def measure_rows(population, model, effects):
    return Counter()


def find_doubts(posterior, measures):
    return []

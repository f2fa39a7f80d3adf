"""Classical fits of Japanese males, 101 ages by 70 years. The first time includes imports."""

from __future__ import annotations

import time

from common import read_population

import bayesmort as bm

MODELS = {
    "HyndmanUllah()": bm.HyndmanUllah(),
    "HyndmanUllah(robust=True)": bm.HyndmanUllah(robust=True),
    'HyndmanUllah(decay="auto")': bm.HyndmanUllah(decay="auto"),
    "HyndmanUllah(period=AutoARIMA())": bm.HyndmanUllah(period=bm.AutoARIMA()),
    "PSplines()": bm.PSplines(),
    'PSplines(likelihood="negative_binomial")': bm.PSplines(likelihood="negative_binomial"),
    "LeeCarterSVD()": bm.LeeCarterSVD(),
    "BoothMaindonaldSmith()": bm.BoothMaindonaldSmith(),
    "HeligmanPollard()": bm.HeligmanPollard(),
    "Piecewise()": bm.Piecewise(),
}


def main() -> None:
    data = read_population("JPN", "male", ages=(0, 100), years=(1947, 2016))
    for name, model in MODELS.items():
        wall, cpu = time.perf_counter(), time.process_time()
        model.fit(data, "ml", seed=1)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        print(f"{name:42} {wall:5.2f} s  {cpu:5.2f} CPU s", flush=True)


if __name__ == "__main__":
    main()

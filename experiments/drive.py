"""Fuse a car's three sensors, and find how late its fixes are. Pass the data's folder."""

import sys

import filtrax as fx
from filtrax.noise import Normal

columns = {"gnss": ["east", "north"], "speed": ["speed"], "gyro": ["down"]}
logs = {k: fx.read_csv(f"{sys.argv[1]}/{k}.csv", "t", x) for k, x in columns.items()}
truth = fx.read_csv(f"{sys.argv[1]}/truth.csv", "t", ["east", "north"])
car = fx.parts.Unicycle(["north", "east"], 1.0, 0.05, substeps=1)
signal = fx.Signals(car, fx.parts.RandomWalk("scale", 0.0))
sensors = fx.Sensors(
    gnss=fx.Sampled(1.0, Normal(0.3), reads=["east", "north"]),
    speed=fx.Sampled(lambda t, x, u: x.prod(), Normal(0.05), reads=["speed", "scale"]),
    gyro=fx.Sampled(1.0, Normal(0.005), reads="turn_rate"),
)
prior = fx.Gaussian([0, 0, 0, 8, 0, 1], [4, 4, 0.1, 4, 0.01, 1e-3])
filter = fx.ExtendedKalman(fx.Model(signal, sensors, prior))
tried = [fx.merge(logs, delays={"gnss": k / 100}, at=truth.ts[1:]) for k in range(20)]
best = max(range(20), key=lambda k: fx.log_likelihood(filter, tried[k]))
track = fx.run(filter, tried[best]).to_dataframe().iloc[tried[best].index["at"]]
squares = ((track[["east", "north"]] - truth.values[1:]) ** 2).sum(axis=1)
print(f"delay {best / 100:.2f} s, RMSE {squares.mean() ** 0.5:.3f} m")

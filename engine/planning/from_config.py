"""From a config to a job. No data is read yet, so a mistake in the config is reported at once."""

from collections.abc import Sequence
from pathlib import Path

from rollfolio.engine.config.components import resolve
from rollfolio.engine.config.loading import load_config
from rollfolio.engine.config.schema import Config
from rollfolio.engine.planning.job import Job, reader_of
from rollfolio.engine.planning.lineup import lineup, with_groups
from rollfolio.engine.store.inputs import paths_in
from rollfolio.engine.store.keys import users_modules
from rollfolio.notices import Notes


def load_job(reference: str, overrides: Sequence[str]) -> Job:
    return job_of(*load_config(reference, overrides), reference)


def job_of(config: Config, base: Path, reference: str) -> Job:
    strategies, sweeps, markets = resolve(config, base)
    modules = [Path(file) for file in users_modules().values()]
    inputs = [Path(reference), *modules, *paths_in([config, markets, *map(vars, strategies)])]
    options = config.study or config.backtest
    assert options is not None
    strategies = lineup(strategies, benchmark=config.study is None)
    if config.study is not None:  # a backtest's are read once its assets are known
        strategies = [with_groups(strategy, (), Notes()) for strategy in strategies]
    described = config.model_dump(mode="json", exclude_none=True)
    if markets:
        full = [{"name": m.display_name} | m.model_dump(mode="json") for m in markets]
        described["data"]["market"] = full if config.study else full[0]
    data = config.data
    read = reader_of(data.path, data.dataset, markets[0] if markets else None, data.reading())
    job = Job(config.name, strategies, options, read, markets, described, config.report.baseline)
    job.inputs, job.tables, job.metrics = inputs, config.tables, config.report.metrics
    job.factors, job.sweeps = config.report.factors, sweeps
    if config.study is None:
        job.checked_baseline()
    return job

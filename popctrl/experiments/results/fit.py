"""Converts a `Fit` into the estimates of `summary.json`, into tables and into a figure."""

import torch

from popctrl.core.errors import PopctrlError
from popctrl.experiments.job import Pictures
from popctrl.fitting.parameter_vector import report_settings
from popctrl.fitting.result import Fit
from popctrl.reporting.tables.fit import derived_entries, estimated_entries, start_entries
from popctrl.storage.results.fit import Estimates
from popctrl.storage.sheets import Sheet


class FitResults:
    def __init__(self, fit: Fit) -> None:
        if fit.records is None:
            raise PopctrlError("This Fit lacks its records. One from popctrl.fit has them.")
        self._fit, self._records = fit, fit.records

    def estimates(self, use: str | None = None) -> Estimates:
        """Return the summary's estimates. `use` is the command-line words that select the stored model."""
        fit = self._fit
        return Estimates(
            parameters={name: value.tolist() for name, value in fit.parameters.items()},
            standard_errors={name: value.tolist() for name, value in fit.standard_errors.items()},
            entry_names=self._entry_names(),
            initial_state=fit.states[int(fit.states.isfinite().all(1).int().argmax())].tolist(),
            likelihood=fit.likelihood,
            rows=len(self._records.times),
            rmse=fit.rmse,
            dispersion=fit.dispersion,
            converged=fit.converged,
            assumptions=fit.assumptions,
            use=use,
            intervals={name: ends.tolist() for name, ends in (fit.intervals or {}).items()},
            misfit=fit.misfit,
            step=self._records.step,
            initial_state_errors=self._by_state(fit.start_errors),
            initial_state_intervals=self._by_state(fit.start_intervals),
            method=fit.method,
            derived={label: list(numbers) for label, numbers in fit.derived.items()},
        )

    def _by_state(self, values: torch.Tensor | None) -> dict:
        return {} if values is None else dict(zip(self._fit.dynamics.state_names, values.tolist(), strict=True))

    def sheets(self) -> dict[str, Sheet]:
        header = ["parameter", "estimate", "standard_error", "low", "high"]
        sheets = {"parameters": Sheet(header, estimated_entries(self.estimates())), "curves": self._curves()}
        if self._fit.start_errors is not None:
            sheets["start"] = Sheet(["state", *header[1:]], start_entries(self.estimates()))
        if self._fit.derived:
            sheets["derived"] = Sheet(["quantity", *header[1:]], derived_entries(self.estimates()))
        return sheets

    def pictures(self) -> Pictures:
        from popctrl.reporting.figures.records import fit_figure

        return {"fit": fit_figure(self._fit, self._records)}

    def _curves(self) -> Sheet:
        """Return the observed and fitted series. An incidence count stands in the last step that it covers."""
        fit, records, states = self._fit, self._records, self._fit.dynamics.state_names
        blocks = {"observed_{}": (states, records.values), "fitted_{}": (states, fit.expected)}
        if records.arrivals is not None and fit.expected_arrivals is not None:
            names, missing = records.arrivals.names, records.arrivals.values.isnan()
            blocks["observed_new_{}"] = names, records.arrivals.values
            blocks["fitted_new_{}"] = names, fit.expected_arrivals.masked_fill(missing, torch.nan)
            blocks["steps_new_{}"] = names, records.arrivals.spans.double().masked_fill(missing, torch.nan)
        columns = [
            (title.format(name), column)
            for title, (names, values) in blocks.items()
            for name, column in zip(names, values.T, strict=True)
        ]
        for name, expected in fit.expected_observables.items():
            for kind, values in (("observed", records.observables[name]), ("fitted", expected)):
                columns.append((f"{kind}_{name}", records.as_in_table(fit.dynamics, name, values)))
        table = torch.stack([column for _, column in columns], 1).tolist()
        rows = ([time, *row] for time, row in zip(records.times, table, strict=True))
        return Sheet(["time", *(title for title, _ in columns)], rows)

    def _entry_names(self) -> dict[str, list[str]]:
        """Return the names of the entries of each parameter whose axes all run over states or series."""
        fit = self._fit
        states, found = list(fit.dynamics.state_names), {}
        for name, value in fit.parameters.items():
            if report_settings(fit.dynamics, [name]) and fit.observation is not None:
                found[name] = fit.observation.named(name) or []
            elif set(value.shape) == {len(states)} and (value.ndim == 1 or name == "payoff"):
                found[name] = states
        return {name: names for name, names in found.items() if names}

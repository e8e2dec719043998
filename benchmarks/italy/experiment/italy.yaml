# @package _global_
# Italy's regions in October 2020: which of three tiers keeps the hospital beds under a ceiling?
# The two tables are the Civil Protection Department's. The rates, the tiers and the ceiling are assumptions.
defaults:
  - override /dynamics: equations
  - override /cost: formula

dynamics:
  states: {S: 0.9988, E: 0.0005, I: 0.0006, H: 0.0001, R: 0}
  controls: [red, orange, yellow]  # the last is what the record is taken to have had
  parameters: {beta: 0.35, sigma: 0.33, theta: 0.2, severe: 0.03, discharge: 0.08}
  definitions: {infections: beta * (yellow + 0.65 * orange + 0.4 * red) * S * I}
  derivatives:
    S: -infections
    E: infections - sigma * E
    I: sigma * E - theta * I
    H: severe * theta * I - discharge * H
    R: (1 - severe) * theta * I + discharge * H
cost:
  running: orange + 3 * red
observation:
  reporting: {I: 0.4}
estimator:
  unknown: {severe: 0.5}
data:
  path: ${oc.env:ITALY,.}/dpc-covid19-ita-regioni.csv
  new: {I: nuovi_positivi}
  columns: {H: ricoverati_con_sintomi + terapia_intensiva}
  start: 2020-08-31
  end: 2020-10-25
  population:
    path: ${oc.env:ITALY,.}/popolazione-istat-regione-range.csv
    column: totale_generale
    by: codice_regione
    sum_over: [range_eta]
limits:
  one_of: true
  hold: 7
  ceiling: {H: 80 per 100000}
  risk: 0.1
horizon: 56

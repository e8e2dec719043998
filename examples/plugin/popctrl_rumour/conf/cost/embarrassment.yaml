# The share that spreads the rumour, and the price of debunking it.
_target_: popctrl_rumour.components.Embarrassment
price: 0.2

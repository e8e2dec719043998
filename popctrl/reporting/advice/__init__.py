"""What a report of advice opens with, for a reader who is to decide.

It is written from the stored summary alone, so an old folder gets one too.

`first_screen` puts together the `decision`, its `reasons` with the `gains` over other courses, and the `outcomes` of
each course, in the `wording` of dates, people and chances. `assumptions` says what the advice rests on, and sorts the
notes: a critical warning is flagged on the first screen. `report` puts the parts of the whole report in order.
"""

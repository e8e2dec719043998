"""What a report of advice opens with, for a reader who is to decide. It is written from the stored summary alone.

`first_screen` puts together the `decision`, its `reasons` and the `outcomes` of each course, in the `wording` of dates,
people and chances. `assumptions` sorts the notes, and says what the advice rests on. `report` puts
the parts of the whole report in sequence.
"""

"""The pure steps of a run, from which researchers can build their own loops.

```python
state = init(key, method, schedule)
for _ in range(state.num_batches):
    question = ask(state)
    state = tell(state, question, jax.vmap(log_density)(question.draws))
result = finish(state)
```
"""

from ais_jax.engine.record import History
from ais_jax.engine.steps import Question, State, advance, ask, finish, init, tell

__all__ = ["History", "Question", "State", "advance", "ask", "finish", "init", "tell"]

% An outbreak in a town of a million, once measures have brought the reproduction number R below 1.
% Time is in days. The whole chain has about N^2 / 2 states.

\model{
  \constant{N}{1000000}
  \constant{cases}{200}
  \constant{R}{0.8}
  \constant{infectious_days}{5.0}

  \statevector{ \type{int}{ susceptible, infected } }
  \initial{ susceptible = N - cases; infected = cases; }

  \transition{infect}{
    \condition{ infected > 0 && susceptible > 0 }
    \action{ next->susceptible = susceptible - 1; next->infected = infected + 1; }
    \rate{ R / infectious_days * infected * susceptible / N }
  }
  \transition{recover}{
    \condition{ infected > 0 }
    \action{ next->infected = infected - 1; }
    \rate{ infected / infectious_days }
  }
}

\passage{ \targetcondition{ infected == 0 } }

% A distributed voting system: the semi-Markov Petri net of Harrison and Knottenbelt, Quantiles of Sojourn Times,
% section 6.5. Its passage is the time to process all voters.
%
% The net gives the state counts of their Table 3. They print no weights or delays, so those below are our own.
%
%   system   CC  MM  NN     states
%        0   18   6   3      2,061
%        1   60  25   4    106,540
%        2  100  30   4    249,760
%        3  125  40   4    541,280
%        4  150  40   5    778,850
%        5  175  45   5  1,140,050
\model{
  \constant{CC}{18}  % voters
  \constant{MM}{6}   % polling units
  \constant{NN}{3}   % central voting units

  % Voters: p1 waiting, p2 done. Polling units: p3 free, p4 busy, p7 failed. Central units: p5 working, p6 failed.
  \statevector{ \type{short}{ p1, p2, p3, p4, p5, p6, p7 } }
  \initial{ p1 = CC; p2 = 0; p3 = MM; p4 = 0; p5 = NN; p6 = 0; p7 = 0; }

  \transition{vote}{
    \condition{ p1 > 0 && p3 > 0 }
    \action{ next->p1 = p1 - 1; next->p2 = p2 + 1; next->p3 = p3 - 1; next->p4 = p4 + 1; }
    \weight{ 10.0 }
    \priority{ 1 }
    \sojourntimeLT{ return 0.9 * uniformLT(0.5, 1.5, s) + 0.1 * erlangLT(1.0, 3, s); }
  }
  % The vote is registered with each working central unit in turn.
  \transition{register_vote}{
    \condition{ p4 > 0 && p5 > 0 }
    \action{ next->p4 = p4 - 1; next->p3 = p3 + 1; }
    \weight{ 10.0 }
    \priority{ 1 }
    \sojourntimeLT{ return pow(expLT(5.0, s), p5); }
  }
  \transition{polling_unit_fails}{
    \condition{ p3 > 0 }
    \action{ next->p3 = p3 - 1; next->p7 = p7 + 1; }
    \weight{ 0.4 }
    \priority{ 1 }
    \sojourntimeLT{ return expLT(2.0, s); }
  }
  \transition{polling_unit_recovers}{
    \condition{ p7 > 0 }
    \action{ next->p7 = p7 - 1; next->p3 = p3 + 1; }
    \weight{ 1.0 }
    \priority{ 1 }
    \sojourntimeLT{ return gammaLT(1.0, 2.5, s); }
  }
  \transition{central_unit_fails}{
    \condition{ p5 > 0 }
    \action{ next->p5 = p5 - 1; next->p6 = p6 + 1; }
    \weight{ 0.2 }
    \priority{ 1 }
    \sojourntimeLT{ return expLT(2.0, s); }
  }
  \transition{central_unit_recovers}{
    \condition{ p6 > 0 }
    \action{ next->p6 = p6 - 1; next->p5 = p5 + 1; }
    \weight{ 1.0 }
    \priority{ 1 }
    \sojourntimeLT{ return uniformLT(1.0, 5.0, s); }
  }

  % A complete failure is repaired before anything else happens.
  \transition{repair_polling_units}{
    \condition{ p7 == MM }
    \action{ next->p3 = p3 + MM; next->p7 = 0; }
    \weight{ 1.0 }
    \priority{ 2 }
    \sojourntimeLT{ return detLT(5.0, s) * expLT(0.2, s); }
  }
  \transition{repair_central_units}{
    \condition{ p6 == NN }
    \action{ next->p5 = p5 + NN; next->p6 = 0; }
    \weight{ 1.0 }
    \priority{ 2 }
    \sojourntimeLT{ return 0.8 * uniformLT(1.5, 10.0, s) + 0.2 * erlangLT(0.25, 5, s); }
  }
  \transition{next_election}{
    \condition{ p2 == CC }
    \action{ next->p1 = CC; next->p2 = 0; }
    \weight{ 1.0 }
    \priority{ 2 }
    \sojourntimeLT{ return detLT(10.0, s); }
  }
}

\passage{
  \sourcecondition{ p1 == CC && p3 == MM && p5 == NN }
  \targetcondition{ p2 == CC }
}
